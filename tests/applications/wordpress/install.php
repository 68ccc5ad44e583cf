<?php
// Makes a site with the posts 101 to 120, a draft (201), a protected post (202) and a private one (203).
(new mysqli('localhost', 'root', '', '', 0, getenv('SITE_FOLDER') . '/database.socket'))->query('CREATE DATABASE wordpress');
$_SERVER += ['HTTP_HOST' => 'site.test', 'HTTPS' => 'on'];
define('WP_INSTALLING', true);
require 'wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

wp_install('Site', 'admin', 'admin@site.test', true, '', 'open-sesame-42');
update_option('show_avatars', 0);
update_option('posts_per_rss', 50);
$wp_rewrite->set_permalink_structure('/%postname%/');
delete_option('rewrite_rules');

function add_post(int $id, string $title, string $content, array $fields = []): void
{
    $usual = ['post_status' => 'publish', 'post_author' => 1, 'post_date' => '2020-01-01 00:00:00'];
    wp_insert_post($fields + $usual + ['import_id' => $id, 'post_title' => $title, 'post_content' => $content]);
}

foreach (range(1, 20) as $number) {
    add_post(100 + $number, "Post $number", "Text of page $number.");
}
add_post(201, 'Draft', 'secret-draft', ['post_status' => 'draft']);
add_post(202, 'Protected', 'secret-protected', ['post_password' => 'sesame']);
add_post(203, 'Private', 'secret-private', ['post_status' => 'private']);
